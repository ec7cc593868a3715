"""The hook against its rivals, on two ranks across a shaped link. See docs/speed.md."""
