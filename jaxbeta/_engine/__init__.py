"""Batched maximum likelihood. The engine knows arrays and masks: no tables, formulas or printing.

Inside a kernel the models of a batch, its *lanes*, lie on the last axis of every array, which is the
axis that a CPU vectorises and a GPU coalesces.
"""
