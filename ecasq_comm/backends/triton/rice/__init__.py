"""The Rice coder of format/rice.py. A program takes a group, as a tile of [blocks, places]."""
