"""A recorded C37.118 stream: the raw bytes, or a pcap or pcapng capture."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from devices.c37118 import Configuration, Data, Decoder
from devices.c37118.changes import MOST_HELD, ChangeWatch
from devices.c37118.decoder import Frame
from devices.captures import MAGICS, Damaged, Flow, payloads
from estimators import InvalidInput
from estimators.text import FileWarning

_CHUNK_BYTES = 2**14


def read_frames(path: Path) -> Iterator[tuple[Flow | None, Decoder, list[Frame]]]:
    """Piece by piece, so that memory does not grow with the file. Each flow has a decoder, which counts what it
    drops."""
    by_host: dict[str, dict[int, Configuration]] = defaultdict(
        dict
    )  # data can come by UDP, and its configuration by TCP
    decoders: dict[Flow | None, Decoder] = {}
    watches: dict[Flow | None, dict[int, ChangeWatch]] = defaultdict(lambda: defaultdict(ChangeWatch))
    try:
        with path.open("rb") as file:
            is_capture = file.peek(4)[:4] in MAGICS
            pieces = (
                payloads(file)
                if is_capture
                else ((None, chunk) for chunk in iter(lambda: file.read(_CHUNK_BYTES), b""))
            )
            for flow, piece in pieces:
                if flow not in decoders:
                    decoders[flow] = Decoder(by_host[flow.source if flow else ""])
                decoder = decoders[flow]
                yield flow, decoder, _trusted(decoder.feed(piece), decoder, watches[flow], MOST_HELD, path)
    except Damaged as error:
        if not decoders:
            raise InvalidInput(f"{path}: {error}") from None
        warnings.warn(f"{path}: {error}. What came before was read", FileWarning, stacklevel=2)
    except (OSError, ValueError) as error:
        raise InvalidInput(f"{path}: cannot read it: {getattr(error, 'strerror', None) or error}") from None
    for flow, decoder in decoders.items():
        yield flow, decoder, _trusted(decoder.finish(), decoder, watches[flow], 0, path)


def _trusted(
    frames: list[Frame], decoder: Decoder, watches: dict[int, ChangeWatch], most_held: int, path: Path
) -> list[Frame]:
    """Data that follows a signalled change is read by the configuration that comes after it."""
    trusted: list[Frame] = []
    for frame in frames:
        trusted += watches[frame.idcode].admit(frame) if isinstance(frame, Data) else [frame]
    for idcode, watch in watches.items():
        decoder.dropped, watch.dropped = decoder.dropped + watch.dropped, 0
        if len(watch.held) > most_held:
            doubt = f"stream {idcode} signals a change of its configuration, and no new one follows"
            warnings.warn(f"{path}: {doubt}. It was read by the old one", FileWarning, stacklevel=2)
            trusted += watch.give_up()
    return trusted
