"""From files and digitisers to a running service: the work of `streamqt feed`."""
