"""The Flax models, data, optimisers and training loop of ``python -m experiments.cifar``."""
