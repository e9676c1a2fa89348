minutes: null          # it ends with whichever of these two comes first,
steps: null            # or after 1000 steps if neither is given
batch: 2               # scans in one step, over all ranks
accumulate: 1          # parts in which a rank takes its share, to save memory
optimizer: soap        # or adam
rate: null             # the largest learning rate: 0.02 for a few parameters, 0.003 for a network, 0.0007 for a large one
parameters: null       # what is trained, as in [regularizer.strength, balance]; by default the weights, or else the numbers
per_iteration: false   # a solver's numbers get one value for each iteration
iterations: null       # [least, most]: a solver's iterations are drawn for each step
differentiate: unroll  # checkpoint or implicit take less memory
precision: 32-true     # bf16-mixed or 16-mixed
workers: 0             # processes that prepare batches
validate_on: 8         # scans
