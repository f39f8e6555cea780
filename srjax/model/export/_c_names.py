"""The names that C keeps for itself. A function with one fails to compile, or replaces the library's own."""

import re

_KEYWORDS = """alignas alignof asm auto bool break case char const constexpr continue default do double else
enum extern false float for goto if inline int long main nullptr register restrict return short signed sizeof
static static_assert struct switch thread_local true typedef typeof typeof_unqual union unsigned void volatile
while linux unix i386"""
_TYPE = r"(?:[fl]|[fd](?:16|32|64|128)x?)?"  # each of the following has a twin for every floating type
_REAL = """acos acosh asin asinh atan atan2 atanh cbrt ceil copysign cos cosh erf erfc exp exp2 expm1 fabs
fdim floor fma fmax fmin fmod frexp hypot ilogb ldexp lgamma llrint llround log log10 log1p log2 logb lrint
lround modf nan nearbyint nextafter nexttoward pow remainder remquo rint round scalbln scalbn sin sinh sqrt
tan tanh tgamma trunc acospi asinpi atanpi atan2pi cospi sinpi tanpi exp10 exp10m1 exp2m1 log10p1 log2p1 logp1
compoundn pown powr rootn rsqrt roundeven nextup nextdown llogb fmaximum fminimum drem finite gamma isinf
isnan j0 j1 jn pow10 scalb signbit significand sincos y0 y1 yn cabs cacos cacosh carg casin casinh catan
catanh ccos ccosh cexp cimag clog clog10 conj cpow cproj creal csin csinh csqrt ctan ctanh"""
_REST_OF_MATH = r"""fpclassify is(finite|normal|greater|greaterequal|less|lessequal|lessgreater|unordered)
math_errhandling signgam (double|float)_t l?gamma[fl]?_r INFINITY NAN MAXFLOAT HUGE_VAL[FL]? FP_[A-Z0-9_]+
MATH_ERR(NO|EXCEPT) M_(E|LOG2E|LOG10E|LN2|LN10|PI|PI_2|PI_4|1_PI|2_PI|2_SQRTPI|SQRT2|SQRT1_2)"""
_LIBRARY = r"""abort (l|ll|imax)?(abs|div) aligned_alloc alloca (c|m|re)alloc free at(_quick_)?exit
(quick_)?exit ato(f|i|l|ll) (str|wcs)to(d|f|k|l|ld|ll|ul|ull|imax|umax) bsearch qsort getenv system s?rand
errno assert NULL mblen mbs?r?tow(c|cs) wcs?r?tombs? mbrlen mbsinit btowc wctob mbrtoc(16|32) c(16|32)rtomb
w?mem(chr|cmp|cpy|move|set) (str|wcs)(n?cat|r?chr|n?cmp|coll|n?cpy|c?spn|ftime|len|pbrk|str|xfrm) strerror
strn?dup stpn?cpy strn?casecmp strnlen strfmon mempcpy bcmp bcopy bzero r?index ffs(l|ll|imax)? d?c?gettext
isw?(alnum|alpha|ascii|blank|cntrl|digit|graph|lower|print|punct|space|upper|xdigit) tow?(lower|upper) toascii
iswctype towctrans wc(trans|type) v?(f|s|sn)?w?(printf|scanf) f?(get|put)w?(c|s|char) ungetw?c fwide
f(close|eof|error|flush|getpos|open|read|reopen|seek|setpos|tell|write) clearerr perror remove rename rewind
setv?buf tmp(file|nam) std(in|out|err) (f?put(c|s|char)|f?printf|fwrite)_unlocked exec(l|le|lp|v|ve|vp) fork
(asc|c|diff|gm|local|mk)?time clock timespec_get signal raise (set|long)jmp setlocale localeconv
fe(clear|hold|raise|test)except fe(get|set)(env|exceptflag|round) feupdateenv posix_memalign"""

_RESERVED = re.compile(
    "|".join(
        [*f"{_KEYWORDS} {_REST_OF_MATH} {_LIBRARY}".split(), *(f"{name}{_TYPE}" for name in _REAL.split())]
    )
)


def is_reserved(name: str) -> bool:
    return _RESERVED.fullmatch(name) is not None
