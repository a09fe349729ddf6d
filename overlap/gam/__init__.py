"""Generalised additive models (GAMs) with Matern random fields, fitted to plain arrays.

A *stage* is one regression of a model. A delta model has two: presence, and the catch if present.
"""
