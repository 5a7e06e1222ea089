"""Speed and memory, each beside a peer in the same run: `python tools/dev.py bench`."""
