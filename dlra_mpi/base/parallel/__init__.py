"""The MPI code: the processes of a run, their messages, and what happens when one fails."""
