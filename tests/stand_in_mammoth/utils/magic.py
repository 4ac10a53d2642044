import sys


def call_keeping_variables(function, *arguments):
    """As in Mammoth, these are the variables of the last function to return."""
    variables = {}

    def keep(frame, event, _):
        if event == "return":
            variables.clear()
            variables.update(frame.f_locals)

    sys.setprofile(keep)
    result = function(*arguments)
    sys.setprofile(None)
    return result, variables
