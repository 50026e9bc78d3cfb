"""The numerical method of `dlra.estimate`: multilevel Monte Carlo over ranks and time steps.

`docs/method.md` describes it. The files here use these words in a fixed sense.

A *level* is one way to integrate a particle: in full order, or by the *replay* of the steps that a
small low-rank *pilot* run has recorded; each with the user's step, halved any number of times.

A *group* is one level, or two that run on the same starts and Brownian paths. Every group has its
own independent particles. The answer is the best unbiased combination of the groups' means.
"""
