title: null
