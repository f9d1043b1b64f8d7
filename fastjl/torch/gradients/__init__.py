"""How `GradientSketch` finds each sample's gradient. It reads autograd's graph, and no class.

1. A probe pass scales each sample's gradient by its own power of two (probes.py).
2. A row's ratio to the same row in a plain pass names the sample that owns it (owners.py).
3. Where owned rows meet a parameter in a known operation, a rule embeds them at once (rules.py).
4. All else is replayed for each sample, from the nearest owned rows above it (replay.py).

So a missing rule costs time, and changes no result. batch.py runs the steps.
"""
