# For a method that takes none.
name: none
class: null
