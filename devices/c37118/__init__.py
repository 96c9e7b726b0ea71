"""IEEE C37.118.2, in its 2005 and 2011 forms. Only the names exported here are a stable interface."""

from devices.c37118.client import Client
from devices.c37118.configuration import Analog, Configuration, Digital, Phasor, Station
from devices.c37118.data import Data
from devices.c37118.decoder import Decoder
from devices.c37118.frames import Command, Header, Stamp
from devices.c37118.server import Server

__all__ = [
    "Analog",
    "Client",
    "Command",
    "Configuration",
    "Data",
    "Decoder",
    "Digital",
    "Header",
    "Phasor",
    "Server",
    "Stamp",
    "Station",
]
