from sannbf_hpc.cli import main

main()
