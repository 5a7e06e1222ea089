"""The ways in which a shot's samples are taken in, behind one interface."""
