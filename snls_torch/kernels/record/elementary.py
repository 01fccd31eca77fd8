"""Elementary functions of complex values, from those of real ones. A zero imaginary part folds the extra work away."""

from ..graph.barriers import function
from ..graph.values import Complex, Value, modulus, reciprocal, select

AT_ZERO = {"sinh": 0, "cosh": 1, "tanh": 0}


def real(name: str, *args: Value) -> Value:
    return Value.of(AT_ZERO[name]) if name in AT_ZERO and not args[0] else function(name, *args)[0]


def cis(x: Value) -> Complex:
    return Complex(*function("cis", x))


def angle(z: Complex) -> Value:
    return real("atan2", z.imag, z.real)


def exp(z: Complex) -> Complex:
    return cis(z.imag) * real("exp", z.real)


def log(z: Complex) -> Complex:
    return Complex(real("log", modulus(z)), angle(z))


def cosh(z: Complex) -> Complex:
    cosine, sine = cis(z.imag)
    return Complex(real("cosh", z.real) * cosine, real("sinh", z.real) * sine)


def sinh(z: Complex) -> Complex:
    cosine, sine = cis(z.imag)
    return Complex(real("sinh", z.real) * cosine, real("cosh", z.real) * sine)


def tanh(z: Complex) -> Complex:
    (cosine, sine), t = cis(z.imag), real("tanh", z.real)
    return Complex(t * cosine, sine) * reciprocal(Complex(cosine, t * sine))


def expm1(z: Complex) -> Complex:
    half = cis(0.5 * z.imag)
    return cis(z.imag) * real("expm1", z.real) + half.times_i() * (2 * half.imag)


def whole_power(z: Complex, exponent: int) -> Complex:
    if exponent <= 1:
        return whole_power(reciprocal(z), -exponent) if exponent < 0 else z if exponent else Complex(Value.of(1))
    half = whole_power(z, exponent // 2)
    return half * half * z if exponent % 2 else half * half


def power(z: Complex, p: Complex) -> Complex:
    """The principal value."""
    size, phase = modulus(z), angle(z)
    turn = exp(Complex(-p.imag * phase, p.real * phase + p.imag * real("log", select(size, size, 1))))
    return turn * real("pow", size, p.real)


def cos(z: Complex) -> Complex:
    return cosh(z.times_i())


def sin(z: Complex) -> Complex:
    return sinh(z.times_i()).conj().times_i().conj()


def tan(z: Complex) -> Complex:
    return tanh(z.times_i()).conj().times_i().conj()


def sqrt(z: Complex) -> Complex:
    return cis(0.5 * angle(z)) * modulus(z).sqrt()


def log1p(z: Complex) -> Complex:
    """Near 0, log|1 + z| comes from |1 + z|^2 - 1, which would cancel near -1 and overflow far away."""
    is_small = z.abs2() < 0.25
    small = z.map(lambda part: select(is_small, part, 0))
    near_zero = 0.5 * real("log1p", small.abs2() + 2 * small.real)
    elsewhere = log(Complex(1 + z.real, z.imag))
    return Complex(select(is_small, near_zero, elsewhere.real), elsewhere.imag)


def sigmoid(z: Complex) -> Complex:
    """Its exponential never overflows, and its tail towards 0 keeps its relative precision."""
    is_negative = z.real < 0
    decay = exp(z.map(lambda part: select(is_negative, part, -part)))
    numerator = Complex(select(is_negative, decay.real, 1), select(is_negative, decay.imag, 0))
    return numerator * reciprocal(Complex(1 + decay.real, decay.imag))
