"""The state of an index, and the one step that takes it through a day. No I/O."""
