class: null
