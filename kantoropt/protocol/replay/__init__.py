"""Replaying a protocol, with code that knows only its forces or its potential."""
