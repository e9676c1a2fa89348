name: none
class: null
