"""What every computation needs from the machine: compiling, threads, executors, memory, random numbers and progress.

Nothing here knows about meshes or epidemics.
"""
