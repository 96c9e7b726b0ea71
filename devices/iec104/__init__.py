"""IEC 60870-5-104: the points of an outstation, their messages for captures, and live outstations through c104."""
