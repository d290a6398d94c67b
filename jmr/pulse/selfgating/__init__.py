"""The heartbeat in the images, by maximum likelihood.

Frames come too rarely to follow the heart, but slices come many times a second. Each slice is
reduced to a few time courses x(t), and modelled at its own acquisition times as

    x(t) = A·(cos φ(t), sin φ(t), cos 2φ(t), sin 2φ(t)) + drift + noise.

The amplitudes A and the noise's covariance are each slice's own (`likelihood`). All slices share
the phase φ, which advances at a rate that wanders (`wandering`). `tracking` fits both in turn,
`aliases` tells the rhythm's true rate, and `search` takes the likeliest rhythm that has a heart's.
"""
