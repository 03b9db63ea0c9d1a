"""Batched maximum likelihood. The engine knows arrays and masks: no tables, formulas or printing."""
