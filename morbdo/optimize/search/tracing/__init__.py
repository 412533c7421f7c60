"""Tracing a front from its ends inwards."""
