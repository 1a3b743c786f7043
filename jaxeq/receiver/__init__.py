"""The paper's receiver.

steps.py has its steps S1 to S5 as functions, and iteration.py the loop that runs them. The folders
s1_… to s5_… hold each step's arithmetic and variants. receiver.py is the class that users call.
"""
