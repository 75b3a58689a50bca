"""A Hamiltonian and resolved choices go in, a state and a result come out. It opens no file."""
