"""The process and the machine: ranks, threads, memory and the installed FEniCSx."""
