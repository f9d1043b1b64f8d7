"""Points one of CuPy's binding modules at Python functions.

CuPy links the CUDA runtime statically, so no other library can take its place. But its modules
call each other through capsules in `__pyx_capi__`, which they read when they are imported. A
capsule's name is its C signature, and from that a trampoline into Python is generated.
"""

import atexit
import ctypes
import re
from contextlib import contextmanager

from tests.virtual_gpu import build, log

_LEFT_REAL = ("check_status", "get_build_version", "_getCUDAMajorVersion")
_FORMAT_LETTERS = {"void*": "O", "long": "l", "int": "i"}  # of Py_BuildValue

_PRELUDE = """
extern "C" {
void* PyObject_CallFunction(void*, const char*, ...);
void* Py_BuildValue(const char*, ...);
void Py_DecRef(void*);
long PyLong_AsLong(void*);
double PyFloat_AsDouble(void*);
int closed;
// Cython packs optional arguments as their count, then their values.
static void* first_option(int* given) { return given && given[0] ? Py_BuildValue("i", given[1]) : Py_BuildValue(""); }
"""  # noqa: E501
_TRAMPOLINE = """
void* target_{name};
{result} trampoline_{name}({parameters}) {{
  if (closed) return {when_closed};
  void* object = PyObject_CallFunction(target_{name}, "({letters})"{arguments});
  {returning}
}}
"""
_RETURN_NUMBER = """if (!object) return {error};
  const auto value = {convert}(object);
  Py_DecRef(object);
  return value;"""

_targets = []  # the trampolines hold no reference
_switches = []  # while one is set, its module's functions return 0


def _c_type(cython_type):
    if "*" in cython_type:
        return "void*"
    if re.search("intptr|size_t|intmax", cython_type):
        return "long"
    return "float" if cython_type == "float" else "int"


def _trampoline(name, result, parameter_types):
    given = [kind for kind in parameter_types.split(", ") if kind != "void"]
    parameters, letters, arguments = [], "", ""
    for index, kind in enumerate(given):
        if "__pyx_opt" in kind:
            parameters.append(f"int* a{index}")
            letters, arguments = letters + "N", f"{arguments}, first_option(a{index})"
            continue
        parameters.append(f"{_c_type(kind)} a{index}")
        if "__pyx_skip" not in kind:
            letters, arguments = letters + _FORMAT_LETTERS[_c_type(kind)], f"{arguments}, a{index}"
    result = _c_type(result)
    convert = "PyFloat_AsDouble" if result == "float" else "PyLong_AsLong"
    number = _RETURN_NUMBER.format(error=0 if result == "long" else -1, convert=convert)
    return _TRAMPOLINE.format(
        name=name,
        result=result,
        parameters=", ".join(parameters),
        letters=letters,
        arguments=arguments,
        when_closed='Py_BuildValue("")' if result == "void*" else 0,
        returning="return object;" if result == "void*" else number,
    )


def _target(name, replacement, closed):
    def call(*arguments, **options):
        if closed.value:
            return 0
        log.note_call(name)
        if not hasattr(replacement, name):
            raise NotImplementedError(f"{replacement.__name__} has no {name}")
        return getattr(replacement, name)(*arguments, **options)

    return call


def redirect(bindings, replacement):
    """Sends calls of `bindings`, from Python and from Cython, to the module `replacement`."""
    api, capsules = ctypes.pythonapi, bindings.__pyx_capi__
    api.PyCapsule_GetName.restype = ctypes.c_char_p
    trampolines = {}
    for name, capsule in capsules.items():
        text = api.PyCapsule_GetName(ctypes.py_object(capsule)).decode()
        signature = re.fullmatch(r"(.*?) ?\((.*)\)", text)
        if signature and name not in _LEFT_REAL and not re.match("(struct )?cuda", signature[1]):
            trampolines[name] = _trampoline(name, *signature.groups())
    library = build.library("".join([_PRELUDE, *trampolines.values(), "}"]))

    closed = ctypes.c_int.in_dll(library, "closed")
    add_switch(closed)
    for name in trampolines:
        _targets.append(target := _target(name, replacement, closed))
        ctypes.c_void_p.in_dll(library, f"target_{name}").value = id(target)
        api.PyCapsule_SetPointer(ctypes.py_object(capsules[name]), library[f"trampoline_{name}"])
        setattr(bindings, name, target)


def add_switch(closed):
    _switches.append(closed)
    atexit.register(setattr, closed, "value", 1)  # libraries free things after our modules are gone


@contextmanager
def doing_nothing():
    for switch in _switches:
        switch.value = 1
    try:
        yield
    finally:
        for switch in _switches:
            switch.value = 0
