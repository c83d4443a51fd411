def is_apt(text, call, design):
    return False


def assumption(call, design):
    return None


def is_thin(call, design, n):
    return False
