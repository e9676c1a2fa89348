# @package hydra.help
app_name: ctgrad
header: ""
footer: ""
template: ${ctgrad_help:}
