"""`python -m benchmarks.speed` is the comparison with other libraries."""

from benchmarks.speed.peers import main

main()
