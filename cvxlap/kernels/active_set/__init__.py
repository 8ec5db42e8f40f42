"""Warm-started Newton steps on a batch's optimality conditions.

`kernel` runs and verifies them. `lowrank`, `tall`, `dense` and `sparse` differ in how they solve a step.
"""
