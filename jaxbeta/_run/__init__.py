"""Running long jobs: chunks on threads, devices or a cluster, with progress, a time limit and checkpoints."""
