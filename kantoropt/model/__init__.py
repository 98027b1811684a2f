"""What is asked: distributions, quantities, costs, the domain and the problem."""
