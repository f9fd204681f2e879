"""Judge a fitted model: its residuals, its modes, and how sure its responses are."""

from sksysid.diagnostics._comparison import CandidateComparison, compare
from sksysid.diagnostics._criteria import InformationCriteria, information_criteria
from sksysid.diagnostics._draws import planned_errors, sample_models
from sksysid.diagnostics._measured import MeasuredResponse, measured_response
from sksysid.diagnostics._modes import Modes, modes
from sksysid.diagnostics._profile import Profile, profile_likelihood
from sksysid.diagnostics._residuals import (
    ResidualTest,
    input_correlation_test,
    whiteness_test,
)
from sksysid.diagnostics._response_test import ResponseTest, response_test
from sksysid.diagnostics._responses import (
    FrequencyResponse,
    TimeResponse,
    frequency_response,
    impulse_response,
    step_response,
)

__all__ = [
    "CandidateComparison",
    "FrequencyResponse",
    "InformationCriteria",
    "MeasuredResponse",
    "Modes",
    "Profile",
    "ResidualTest",
    "ResponseTest",
    "TimeResponse",
    "compare",
    "frequency_response",
    "impulse_response",
    "information_criteria",
    "input_correlation_test",
    "measured_response",
    "modes",
    "planned_errors",
    "profile_likelihood",
    "response_test",
    "sample_models",
    "step_response",
    "whiteness_test",
]
