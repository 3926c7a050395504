"""Solves a model from WriteLP with HiGHS; prints the optimum and the seconds that solving took.

It reads only models of balanced demands: the first row is the sum of the weights, the others are links.
"""
import re
import sys
import time

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csr_matrix

text = re.sub(r"(?m)^\\.*$", "", sys.stdin.read())
rows = [re.findall(r"(\S+) w(\d+)", row) for row in re.split(r"link\d+:", text)]
column = {name: j for j, (_, name) in enumerate(rows[0])}
n = len(column)
links = np.zeros((len(rows) - 1, n + 1))
links[:, n] = -1
for i, row in enumerate(rows[1:]):
    for value, name in row:
        links[i, column[name]] = float(value)
links = csr_matrix(links)
start = time.perf_counter()
result = linprog([0] * n + [1], A_ub=links, b_ub=np.zeros(links.shape[0]), A_eq=[[1] * n + [0]], b_eq=[1], method="highs")
print(result.fun, time.perf_counter() - start)
