import pytest

import eroc_lightning as eroc


@pytest.mark.parametrize(
    "text",
    [
        "reader,trial,correct,confidence\nA,1,1,3\nA,2,0,1\n",
        "Observer;Trial;Is correct\nA;1;yes\nA;2;no\n",
        "trial,signal_side,chosen_side\n1,left,left\n2,left,right\n",
        "trial,truth,choice,confidence\n1,left,left,3\n2,right,left,1\n",
        "trial,truth,response,correct,confidence\n1,1,1,1,3\n2,2,1,0,1\n",
        "dose,n_trials,n_correct\n1,50,40\n",
    ],
)
def test_a_forced_choice_table_is_refused_as_such(tmp_path, text):
    (path := tmp_path / "trials.csv").write_text(text)
    with pytest.raises(eroc.InputError, match="forced-choice study"):
        eroc.read_study(path)


def test_correctness_that_is_named_as_the_truth_gets_a_note(tmp_path):
    (path := tmp_path / "trials.csv").write_text("trial,correct,confidence\n1,1,3\n2,0,1\n")
    assert "forced-choice" in " ".join(eroc.read_study(path, columns={"present": "correct"})[1])
