"""The words that the page uses, explained for a reader who is not a statistician."""

GUARANTEES = {
    "fdr": "False discovery rate: the share of discoveries that are false, on average over many "
    "runs. In any one run it can be higher or lower.",
    "mfdr": "Marginal false discovery rate: the average number of false discoveries, divided by "
    "the average number of discoveries. It is close to the fdr when discoveries are many.",
    "fwer": "Family-wise error rate: the chance of making any false discovery at all.",
    "fdr-if-monotone": "A limit on the share of false discoveries, whose proof needs a condition "
    "that the rule does not always meet.",
    "decaying-fdr": "A limit on the share of false discoveries, in which old tests count "
    "less. It holds for each partition of the input by itself.",
}

ALL = {
    "Discovery": "A test that holds up: its evidence was strong enough, given how many tests are "
    "being run. It is false if there was no real effect.",
    "Win, harm": "A discovery whose effect is in the better direction, or in the worse. Higher is "
    "better, unless the policy or the test says that lower is.",
    "Effect": "The treatment's mean minus the control's, as a percentage of the control's where "
    "that is known. A decision is final, but later looks still show the latest effect.",
    "p-value": "The chance of a result at least this striking if there were no real effect. "
    "Smaller is stronger. It is valid if that chance is not understated.",
    "1/e": "One divided by the e-value, which is another measure of evidence. Smaller is stronger.",
    "Threshold": "The largest p-value with which a test holds up. Each test has its own.",
    "Interval": "The effects that fit the data. It follows the test's threshold, so its level "
    "is usually above 95%. Each bar has its own scale, with 0 at the upright line.",
    "Rule": "The formula that sets the thresholds.",
    "Alpha": "The error rate that the rule is set to stay within, such as 0.05 for 5%.",
    "Family": "A group of tests that share one guarantee.",
    "Wealth": "What is left of a family's budget for errors. With less, thresholds are stricter.",
    "False, at most (95%)": "A limit on the number of false discoveries, which holds at all times "
    "in 95 runs of 100 if the rule's assumptions do. It is loose when discoveries are few.",
    "Epoch": "A period with fixed settings. Each starts with fresh wealth and its own guarantee.",
    "Expired, cancelled": "Ended with no result, by a time limit or on purpose. The wealth set "
    "aside for such a test stays spent.",
    **GUARANTEES,
}
