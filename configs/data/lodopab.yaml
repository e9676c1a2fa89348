# The files of LoDoPaB-CT. A training takes its parts train and validation.
name: lodopab
source: lodopab
path: ???
part: test   # of a run's scan: train, validation or test
index: 0
