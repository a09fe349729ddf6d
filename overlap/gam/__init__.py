"""Penalised regression with random fields. Arrays go in and arrays come out."""
