"""What to write in place of the things that Numba cannot compile."""

# A pattern in Numba's message, and our words for it, in which {0} and {1} are
# the pattern's groups. The first pattern that matches is used.
# Numba puts three > signs before a call that it cannot compile.
ADVICE = {
    r"(This atomic [^\n]*)": "{0}",
    r"yield in a closure": (
        "A generator expression, as in sum(x for x in a), is not supported. "
        "Write a for loop."
    ),
    (
        r"(?:argument \d+|name '\w+'): Cannot determine Numba type of <class "
        r"'[\w.]*(?i:comm)\w*'"
    ): (
        "Compiled code cannot use a communicator. Communicate in a plain "
        "Python function, between the calls to compiled ones, and pass "
        "comm.rank or comm.size as numbers."
    ),
    r"Cannot determine Numba type of <class '[\w.]*\.(Graph|Part|Ghosts)'": (
        "Compiled code cannot use a {0} object. Pass the arrays and numbers "
        "that it holds, such as its .neighbors, as separate arguments."
    ),
    r"name '(\w+)': Cannot determine Numba type of <class 'function'": (
        "{0} is a plain Python function. Put @njit above it, or call it "
        "outside compiled code."
    ),
    (
        r"name '(\w+)': Cannot determine Numba type of <class "
        r"'(?:type|abc\.ABCMeta|builtin_function_or_method)'"
    ): (
        "Compiled code cannot use {0}. Write this with loops, and keep the "
        "items in a list or a NumPy array."
    ),
    r"name '(\w+)': Cannot \w+ [^\n]*": (
        "Compiled code cannot read the outer variable {0}, which is not a "
        "number, an array or a tuple. Pass what you need from it as an "
        "argument: a number or a NumPy array."
    ),
    (
        r"argument \d+: Cannot determine Numba type of <class "
        r"'(?:[\w.<>]*\.)?(\w+)'"
    ): (
        "An argument of type {0} is not supported. Pass numbers and NumPy "
        "arrays."
    ),
    (
        r"fingerprint of empty|reflect element|unbox heterogeneous"
        r"|array\(pyobject"
    ): (
        "An argument is a list that is empty, nested or of mixed types, or an "
        "array of objects. Pass a NumPy array of numbers, such as "
        "np.array(items, np.int64)."
    ),
    r"name '(\w+)' is not defined|undefined variable '(\w+)'": (
        "The name {0} is not defined. Check its spelling, and define or import "
        "it first."
    ),
    r"imprecise type: (?i:list|set|dict)": (
        "The type of the items is unknown, as none is ever added. Add one, or "
        "use a NumPy array."
    ),
    (
        r"unhashable type: 'list'|>{3} "
        r"(?:setitem\(DictType|\w+\((?:LiteralList|list\())"
    ): (
        "A list or dict holds items of one type only, and a list takes only "
        "whole-number indices. Use a NumPy array for each kind of item."
    ),
    r">{3} (?:static_)?setitem\(readonly": (
        "This array is read-only, as a graph's arrays and global arrays are. "
        "Write to a copy, made with array.copy(), or pass your own array as an "
        "argument."
    ),
    (
        r">{3} [gs]etitem\((?:readonly )?array\([^)]*\), (?:float"
        r"|UniTuple\(float|array\(float)"
    ): (
        "The index is a float. Divide with // instead of /, give an array of "
        "indices the type np.int64, or write int(index)."
    ),
    r">{3} [gs]etitem\((?:u?int|float|bool)": (
        "This indexes a single number as if it were an array. Check the order "
        "of the arguments, and the number of indices."
    ),
    r"cannot index [^\n]* with (\d+) indices": (
        "This array has fewer than {0} dimensions. Give one index per "
        "dimension."
    ),
    r">{3} (zeros|ones|empty|full)\(float": (
        "The size given to np.{0} is a float. Divide with // instead of /, or "
        "write int(size)."
    ),
    r">{3} (\w+)\([^\n]*Function\(<class '(int|float)'>\)": (
        "{1} is not supported as an array's type. Write np.{1}64."
    ),
    r"Cannot unify [^\n]* for '(\w+)": (
        "The variable {0} gets values of two types, and can have only one. Use "
        "two variables, or give both values the same type (for arrays, the "
        "same dtype and dimensions)."
    ),
    r"unify return type": (
        "The function returns values of different types. Return one type only."
    ),
    r"[Rr]eduction variable '?(\w+)|Variable (\w+)\S* used in parallel loop": (
        "All threads change {0}, in a way that is not a reduction. In a "
        "prange, use just one of +=, *=, min or max on it and do not read it, "
        "or keep an array with one entry per thread."
    ),
    r"step size of 1": (
        "prange takes no step. Loop over prange(count), and compute the index."
    ),
    r"print\(\) function": "print takes no keywords here. Write print(a, b).",
    r"format spec in f-strings|FORMAT_WITH_SPEC": (
        "A format such as {{x:.2f}} is not supported. Write print(x)."
    ),
    r"opcode \(IMPORT_": (
        "import is not supported here. Move it above the function."
    ),
    r"opcode \(STORE_GLOBAL": (
        "A global variable cannot be changed here. Return the new value."
    ),
    r"context manager|Exception matching|exception object|re-raising": (
        "`with` and most forms of `try` are not supported. Test with `if`, or "
        "do this outside the compiled function."
    ),
    r"unsupported NumPy function 'numpy\.([\w.]+)'": (
        "np.{0} is not supported. Call it outside the compiled function, or "
        "write a loop."
    ),
    (
        r"Unknown attribute '(\w+)' of type (?:Module|Function)\(<\w+ "
        r"'([\w.]+)'"
    ): (
        "{1}.{0} is not supported. Check its spelling, or use it outside the "
        "compiled function."
    ),
    r"Unknown attribute '(\w+)' of type ([^\n]*)": (
        "A value of type {1} has no .{0} in compiled code. Check the spelling "
        "and the order of the arguments, or write a loop."
    ),
    (
        r">{3} (?:npy?_)?(\w+)\([^\n]*?, (\w+)=[^\n]*.*unexpected keyword "
        r"argument '\2'"
    ): (
        "{0} does not take {1}= in compiled code. Call it outside, or write a "
        "loop."
    ),
    r"to signature '(\([^\n]*?\))' due to": (
        "The arguments do not match the parameters {0}. Give one value for "
        "each."
    ),
    r"Invalid use of getiter": (
        "This value cannot be looped over. For a number n, write range(n)."
    ),
    r">{3} (?:npy?_)?(\w+)\(([^\n]*)\)": (
        "The operation {0} is not supported for the types ({1}). Convert the "
        "values, or write a loop over single numbers."
    ),
}

FALLBACK = (
    "Compiled code supports numbers, NumPy arrays, tuples and loops. Write "
    "this with those, or move it outside the compiled function."
)
