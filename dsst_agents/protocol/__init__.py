"""What crosses from one role or package to another, as types. Nothing here does I/O."""
