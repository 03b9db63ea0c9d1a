"""Batched maximum likelihood. The engine knows arrays and masks: no tables, formulas or printing.

A kernel is written for one model and batched by `jax.vmap`. The models of a batch are its *lanes*.
"""
