import pytest

from distsens import InputError
from distsens.inputs.job.reader import read_job
from distsens.samplers.choose import asked_for

MODEL = '[model]\nformula = "y ~ x"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sed = 1\n" + MODEL, "unknown key 'sed'. Did you mean 'seed'"),
        (MODEL + "[sampler]\ndrws = 10", "sampler: unknown key 'drws'. Did you mean 'draws'"),
        (MODEL + '[sampler]\nmethod = "gibs"', r"\[sampler\] method cannot be 'gibs'. Did you mean 'gibbs'"),
        (MODEL + '[sampler]\nproposal = "within_gibbs"', 'goes with method = "metropolis"'),
        (MODEL + "[sampler]\nstep_size = 0.1", 'go with method = "hmc"'),
        (MODEL + "[sampler]\ndraws = 0", "draws should be greater than or equal to 20"),
        (MODEL + "[sampler]\ndraws = true", "expected a finite number"),
        (MODEL + '[sensitivity]\nmethods = ["scor"]', "Did you mean 'score'"),
        (MODEL + '[sensitivity]\nmethods = "score"', "must be a list"),
        (MODEL + '[priors]\ncoef = { dist = "norml" }', "Did you mean 'normal'"),
        (
            MODEL + '[priors]\ncoef = { dist = "normal", std = 1 }',
            r"\[priors\] coef: unknown key 'std'. Did you mean 'sd'",
        ),
        (MODEL + '[priors]\ncoef = { dist = "normal", sd = nan }', r"\[priors\] coef.sd: expected a finite number"),
        (MODEL + '[priors]\ncoef = { dist = "normal", sd = 1, cov = 1 }', "not both"),
        (MODEL + "[priors]\ncoef = 3", "must be a table with a dist key"),
        (MODEL + '[priors]\nprecision = { dist = "gamma", shape = 1 }', "precision.rate is missing"),
        ("workers = -1\n" + MODEL, "number of actors"),
        (MODEL + "seed = 1", "belongs at the top"),
        (MODEL + 'link = "probit"', "cannot have link"),
        (MODEL + 'family = "poisson"\ntrials = "n"', 'trials does not go with family = "poisson"'),
        (MODEL + 'kind = "choice"', "task is missing"),
        ("seed = 1", "model is missing"),
        ("[model", "not valid TOML.*line 1|not valid TOML.*end of document"),
    ],
)
def test_a_bad_job_gets_one_message(tmp_path, text, message):
    (tmp_path / "job.toml").write_text(text)
    with pytest.raises(InputError, match=message) as caught:
        asked_for(read_job(tmp_path / "job.toml"))
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_data_path_is_relative_to_the_job_and_options_override(tmp_path, encoding):
    text = 'seed = 3\n[data]\npath = "é.csv"\n' + MODEL
    (tmp_path / "job.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    job = read_job(tmp_path / "job.toml", seed=0, workers="2", draws=50)
    assert (job.data.path, job.seed, job.workers, job.sampler.draws) == (str(tmp_path / "é.csv"), 0, 2, 50)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("path", [r'"data\new.csv"', r'"data\\new.csv"', r"'data\new.csv'"])
def test_a_job_saved_on_windows(tmp_path, encoding, path):
    (tmp_path / "job.toml").write_bytes(
        f'[data]\r\npath = {path}\r\n[model]\r\nformula = "y ~ café"\r\n'.encode(encoding)
    )
    job = read_job(tmp_path / "job.toml")
    assert (job.data.path, job.model.formula) == (str(tmp_path / "data/new.csv"), "y ~ café")
