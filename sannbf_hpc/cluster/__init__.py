"""`sannbf submit`: the stages of one or many runs as a Parsl graph of MPI jobs."""
