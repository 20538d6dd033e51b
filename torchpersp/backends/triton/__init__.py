INSTALLED = False
def why_unavailable(): return "todo"
