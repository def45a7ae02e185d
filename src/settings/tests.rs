use std::path::Path;

use super::*;
use crate::model::FeeRate;

const EXAMPLE: &str = include_str!("../../config/payoutd.toml");
const LEAST: &str = "database = 'p.db'\n[node]\nnetwork = 'regtest'\nurl = 'http://127.0.0.1:1'\ncookie_file = 'c'\nwallet = 'hot'\n";

fn parse(text: &str, environment: &[(&str, &str)]) -> Result<Settings, String> {
    let environment = environment.iter().map(|(name, value)| (name.to_string(), value.to_string()));
    Settings::parse(text, environment, Path::new("/etc/x")).map_err(|error| format!("{error:#}"))
}

#[test]
fn the_example_loads_and_shows_the_real_defaults() {
    let settings = parse(EXAMPLE, &[]).unwrap();
    assert_eq!(format!("{:?}", settings.policy()), format!("{:?}", Policy::default()));
}

#[test]
fn the_environment_overrides_the_file() {
    let text = format!("{LEAST}[fees]\nfixed_rate = 5\nfallback_rate = 1.001\n");
    let environment =
        [("PAYOUTD_FEES__FIXED_RATE", "22"), ("PAYOUTD_CONFIG", "x"), ("PAYOUTD_CYCLE", "2s")];
    let settings = parse(&text, &environment).unwrap();
    assert_eq!(settings.fees.fixed_rate, Some(FeeRate::per_vb(22)));
    assert_eq!(settings.fees.fallback_rate, Some(FeeRate::per_kvb(1001)));
    assert_eq!((settings.cycle.as_secs(), settings.database), (2, "/etc/x/p.db".parse().unwrap()));
}

#[test]
fn an_error_names_its_key() {
    for (extra, key) in [
        ("[fees]\nmax_rat = 5", "max_rat"),
        ("[fees]\nmax_rate = 0.0001", "fees.max_rate"),
        ("[fees]\nmin_rate = 6\nmax_rate = 5", "fees.min_rate"),
        ("[selection]\nbatch_size = 0", "selection.batch_size"),
        ("[selection]\nboost = 2", "selection.boost"),
        ("[priority.urgent]\nmax_wait = '1s'", "urgent"),
        ("[controls]\ndaily_cap = 5", "controls.daily_cap"),
        ("[api]\nlisten = '0.0.0.0:8340'", "api.allow_remote"),
    ] {
        let error = parse(&format!("{LEAST}{extra}"), &[]).unwrap_err();
        assert!(error.contains(key), "{error}");
    }
    assert!(parse(LEAST, &[("PAYOUTD_FEES__FIXED", "1")]).unwrap_err().contains("fixed"));
}

#[test]
fn a_variable_that_matches_no_key_is_reported() {
    for (given, meant) in [
        ("PAYOUTD_CONTROLS_DAILY_CAP", "PAYOUTD_CONTROLS__DAILY_CAP"),
        ("PAYOUTD_NODE_URL", "PAYOUTD_NODE__URL"),
        ("PAYOUTD_PRIORITY_LOW_MAX_WAIT", "PAYOUTD_PRIORITY__LOW__MAX_WAIT"),
    ] {
        let error = parse(LEAST, &[(given, "1")]).unwrap_err();
        assert!(error.contains(given) && error.contains(meant), "{error}");
    }
    for name in ["PAYOUTD_API_PORT", "PAYOUTD_NODE_NAME", "PAYOUTD_DATABASE_HOST", "PAYOUTD_DB"] {
        let settings = parse(LEAST, &[(name, "hunter2"), ("PAYOUTD_CONFIG", "x")]).unwrap();
        assert_eq!(settings.warnings, [format!("{name} matches no key, and is ignored")]);
    }
}

#[test]
fn an_error_never_repeats_a_password() {
    let in_url = LEAST.replace("http://", "http://u:hunter2@");
    for text in
        [in_url, format!("{LEAST}password = 'hunter2'"), format!("{LEAST}password = hunter2")]
    {
        assert!(!parse(&text, &[]).unwrap_err().contains("hunter2"));
    }
}
