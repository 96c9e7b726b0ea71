"""IEC 60870-5-104: an outstation's messages and behaviour. Only `outstations` needs hat-drivers, for the link."""
