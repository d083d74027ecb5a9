def greet(name, excited=False):
    ending = "!" if excited else "."
    return f"Hello, {name.strip().title()}{ending}"


print(greet("frozen world", excited=True))
