"""The paper's training: Adam on a data loss and a structure loss. Its modules import torch."""
