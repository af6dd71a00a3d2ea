"""The two simulators: an extended phase graph (EPG), and isochromats under the Bloch equations.

Each sees a Timeline and voxels, never a protocol. They share no physics, so each checks the other.
"""
