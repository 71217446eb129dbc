"""The files, calls and runs that record_release.py records."""

OWN_FILES = {
    "guided.toml": """format = 1
[model]
state = 2
origin = "0"
transition = "mvnormal(A @ x + drift, chol = L)"
observation = "normal(signal, r)"
[params]
A = { file = "A.csv" }
L = { shape = ["X", "X"], value = 0.5, range = "cholesky" }
r = { value = 0.8, range = "positive" }
share = { value = 0.4, range = [0, 1] }
size = { value = 0.1, fixed = true }
[networks]
h = { layers = [1, 3, 2], activation = "tanh" }
[let]
signal = "x[0] + share * x[1]"
drift = "size * sin(x)"
guess = "normal(h(y), 2)"
[proposals]
default = "product(prior, guess)"
[data]
observed = ["v"]
sequence = "site"
""",
    "A.csv": "0.9,0.5\n0,0.3\n",
    "guided.csv": "site,v\na,0.3\na,1.1\na,\na,-0.4\nb,0.8\nb,0.2\nb,1.5\nc,-1\nc,-0.6\n",
    "few.csv": "count\n3\n0\n9\n4\n1\n12\n2\n5\n",
    "future.csv": "promotion\n0\n1\n",
    "tunes.toml": """[model]
state = 1
origin = "0"
transition = "normal(a * x, 1)"
observation = "bernoulli(logit = x + b)"
[params]
a = 0.5
b = -3
""",
    "mixed.toml": """format = 2
[model]
state = ["level", "cycle"]
labels = ["", "a cycle"]
initial = "stationary"
diffuse = ["level"]
transition = "normal([level, phi * cycle], [q * sqrt(dt), 1])"
[model.observation]
a = "normal(level + cycle + effect * rain + time / 100, 0)"
b = "normal(where(t > 1, level, 0), 2)"
[params]
phi = { value = 0.4, range = [-1, 1] }
q = { value = 0.5, range = "positive" }
effect = 0.3
[data]
time = "date"
step = "1 month"
[covariates]
file = "weather.csv"
time = "date"
""",
    "mixed.csv": "date,a,b\n2020-01,1.2,0.4\n2020-02,0.7,\n2020-04,2.1,1.9\n2020-05,1.6,2.4\n2020-06,2.8,1.1\n",
    "weather.csv": "date,rain\n2019-11,2\n2020-03,0.5\n2020-12,3\n",
    "draws.toml": """[model]
state = ["size", "regime", "added"]
origin = "[spread, 0, 0]"
start = -1
substeps = 3
reset = ["added"]
observation = "poisson(0.5 + added + abs(size))"
[model.transition]
size = "floor(0.5 * size) + shift[regime] + dt * (shock + wait + share + growth + tail + burst)"
regime = "next"
added = "added + births + kept + coin + crowd"
[draws]
spread = "uniform(0, 2)"
next = "categorical(P[regime])"
shock = "normal(0, 1)"
wait = "exponential(2)"
share = "beta(2, 3)"
growth = "lognormal(0, 0.3)"
tail = "student_t(5, 0, 1)"
burst = "gamma(2, 4)"
births = "poisson(0.4)"
kept = "binomial(births, 0.5)"
coin = "bernoulli(logit = -1)"
crowd = "negative_binomial(0.3, 2)"
[params]
P = { value = [[0.8, 0.2], [0.3, 0.7]], fixed = true }
shift = [0, 0.5]
""",
    "families.toml": """[model]
state = 1
initial = "stationary"
transition = "normal(0.8 * x, 0.5)"
[model.observation]
a = "lognormal(log1p(exp(x)), 1)"
b = "gamma(2 + expm1(0.1 * abs(x)), 1)"
c = "exponential(exp(x))"
d = "beta(1 + normal_cdf(x), 2)"
e = "von_mises(x, 2)"
f = "zero_inflated(0.2, poisson(exp(x) + round(0.6)))"
g = "log_density(-abs(y - x) - log(2) + lgamma(2))"
h = "normal(x, 1)"
""",
    "families.csv": """a,b,c,d,e,f,g,h
1.5,2,0.3,0.4,0.2,0,0.5,<0
>4,1,1.1,0.7,-1,3,,0.3
0.8,3,0.6,0.2,2.9,1,-0.4,>1
""",
    "draws.csv": "chain,draw,q,r\n0,0,30,120\n0,1,45,110\n1,0,38,130\n1,1,25,125\n",
    "tunes.json": '{"train": [[[60, 64], [], [62]], [[60], [67]]], "valid": [[[60]]], "test": [[[72], [71]]]}\n',
}

FAMILIES = {
    "student": "student_t(4, 3 + x, 2)",
    "overdispersed": "negative_binomial(mean = exp(x), size = 2)",
    "share": "binomial(12, sigmoid(x) / 2)",
    "odds": "binomial(12, logit = x)",
}

# Each model with its data, and the method whose seeded estimates are kept. The gallery's come before them.
VALUES = [
    "guided.toml guided.csv --method smc",
    "tunes.toml tunes.json --method smc",
    "mixed.toml mixed.csv --method kalman",
    "draws.toml few.csv --method smc",
    "families.toml families.csv --method smc",
    *(f"{name}.toml few.csv --method smc" for name in FAMILIES),
    "nile.toml short.csv --params finished.safetensors --method smc",
]
# Gallery models that `smc` does not take.
EXACT = ["airline"]

NILE = "nile.toml short.csv"
PRIORS = "nile_priors.toml short.csv"
TIMES = "--time date --step 1year --sheet 2"
START = "--params finished.safetensors --set r=100 --seed 3 --columns volume --transform none"
RUN = "--proposal guided --resampling stratified --ess-threshold 0.5 --first-replicate 2 --precision f64 --threads 1"
# What every command that runs a filter takes.
SHARED = [
    f"{NILE} --method smc --particles 16 --replicates 2 {START} {RUN} --device cpu",
    f"{NILE} -n 16 --method ipf --proposal independent --permutations 2 --exclude year --device gpu --adapter=",
    f"{NILE} -n 8 --method dpf --epsilon 0.6 --tolerance 0.01 --device auto",
    "tunes.toml tunes.json -n 8 --split train",
    f"nile.toml nile.xlsx -n 8 --method mpf --proposal guided --mixture lattice {TIMES}",
    "guided.toml guided.csv -n 8 --sequence site --mixture exact",
]
FEW_DRAWS = "--chains 2 --draws 20 --warmup 40"
SAMPLED = [
    f"{NILE} --method smc --particles 64 {START} {RUN.replace('replicate 2', 'replicate 0')} --device cpu",
    f"{NILE} -n 16 --method ipf --proposal independent --permutations 2 --exclude year --adapter= --device gpu",
    f"nile.toml nile.xlsx --method kalman --mixture auto {TIMES} --split train",
    "nile.toml guided.csv --columns v --sequence site",
]
# Another call may lose a warning or a note with no break.
WARNED = f"bound {NILE} -n 2 --method smc --set r=1 --json"
# `< FILE` is standard input. Files named `out…` are recorded with standard output.
CALLS = [
    *(f"{command} {NILE}{flag}" for command in ("bound", "filter") for flag in ("", " --json")),
    f"fit {NILE} --json",
    f"bench {NILE} --json",
    *(f"{command} {flags} --json" for command in ("bound", "filter", "bench") for flags in SHARED),
    *(f"fit {flags} --schedule 0.01x2 --json" for flags in SHARED),
    *(f"bound {NILE} -n 8 --method {method} --json" for method in ("mpf", "iwvi", "kalman")),
    f"bound {NILE} -n 8 --method tmc --proposal independent --precision f16 --json -o out.json",
    *(f"bound {NILE} -n 8 --resampling {kind} --json" for kind in ("systematic", "multinomial", "residual")),
    *(f"bound {NILE} -n 8 --transform {kind} --precision f32 --json" for kind in ("log", "diff", "log-returns")),
    *(f"bound tunes.toml tunes.json -n 8 --split {split} --json" for split in ("valid", "test")),
    f"bound {NILE} --gradient --json",
    f"bound {NILE} -n 8 --gradient unbiased --resampling inverse-cdf --json --output out.json",
    f"bound {NILE} -n 8 --gradient score --fix r --replicates 1 --json",
    "bound guided.toml guided.csv --gradient biased --json",
    f"fit {NILE} --gradient biased --fix r --schedule 0.01x3 --clip 5 --replicates 2 --history out.csv --plot a.svg",
    f"fit {NILE} --schedule 0.01x3 --output new.safetensors --resume --checkpoint-every 5 --json",
    "fit tunes.toml tunes.json --schedule 0.01x2 --batch 2 -o new.safetensors --history out.csv --json",
    *(f"filter {NILE} --smooth --forecast 2{flag}" for flag in ("", " --json", " --method kalman --json")),
    *(f"filter {NILE} --paths 2{flag}" for flag in ("", " --json")),
    f"filter {NILE} --paths 2 --paths-output out-paths.csv --output out.csv --plot a.png",
    "filter counts.toml counts.csv --forecast 2 --future future.csv -o out.csv",
    *(f"filter guided.toml guided.csv{flag}" for flag in ("", " --json", " --paths 1")),
    *(f"filter nile.toml -{flag} < short.csv" for flag in ("", " --json", " --method kalman")),
    *(f"simulate nile.toml --steps 3{flag}" for flag in ("", " --json")),
    f"simulate nile.toml --data short.csv {START} -o out.csv",
    "simulate counts.toml --data counts.csv --exclude date --json --output out.json",
    "simulate guided.toml --steps 3",
    "simulate tunes.toml --data tunes.json --split train",
    f"bench {NILE} -n 8,16 --gradient --fix r --plot a.svg --json --output out.json",
    # One size needs a few seconds. The budget is large, so that a slow machine leaves nothing out.
    "bench --device cpu -n 128 --budget 600 --json -o out.json",
    *(f"bound {NILE} -n 8 --method {method} --mixture auto --json" for method in ("auto", "lookahead")),
    f"bound {NILE} -n 8 --method lookahead --gradient path --json",
    WARNED,
    f"fit {NILE} --profile q --history out.csv --json",
    "fit mixed.toml mixed.csv --fix phi --json",
    *(f"filter mixed.toml mixed.csv --smooth --residuals --forecast 1{flag}" for flag in ("", " --json")),
    "filter mixed.toml mixed.csv --paths 1",
    f"filter {PRIORS} --draws draws.csv --forecast 1 --json",
    "simulate draws.toml --steps 3",
    f"simulate nile.toml --data nile.xlsx {TIMES}",
    "simulate guided.toml --data guided.csv --sequence site",
    f"sample {PRIORS} --json -o out.csv",
    f"sample {PRIORS} {FEW_DRAWS} --fix r --output new.csv --resume --checkpoint-every 5 --plot a.svg",
    *(f"sample {flags.replace('nile.toml', 'nile_priors.toml')} {FEW_DRAWS}" for flags in SAMPLED),
    # A real tuning would be remembered, and change other tests.
    "bench --tune --help",
    *(f"devices{flag}" for flag in ("", " --json", " --json -o out.json", " --json --output out.json")),
    "init",
    *(f"completions {shell}" for shell in ("bash", "elvish", "fish", "powershell", "zsh")),
]

# Each fit's arguments, and how closely its parameters must repeat. A climb to the maximum may take another way there.
FITS = {
    "flagged": (f"{NILE} --method smc -n 32 --gradient biased --precision f64 --schedule 0.01x1500,0.003x500", 1e-7),
    "validated": ("tunes.toml tunes.json -n 16 --precision f64 --schedule 0.003x60", 1e-7),
    "exact-climb": ("airline.toml airline.csv", 1e-5),
    "particle-climb": ("counts.toml counts.csv", 0.02),
}

# A sampler is stopped once in each of its phases.
SAMPLE = f"{PRIORS} --method smc"
PHASES = ["Search", "Tune", "Draw"]
