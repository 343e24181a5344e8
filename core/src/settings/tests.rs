use super::*;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn parse_file(
    origin: &str,
    bytes: &[u8],
    names: &[&str],
) -> Result<Vec<Assignment>, crate::BuildError> {
    outside::select(&file::ConfigFile::parse(bytes), origin, names)
}

fn normalize(key: &str, value: &str) -> Result<String, SettingError> {
    Tunable::find(key)?.normalize(value)
}

#[test]
fn values_are_read_as_people_type_them() {
    for (key, typed, meant) in [
        ("concurrency", "\u{feff} 8\r\n", "8"),
        ("CONCURRENCY", "AUTO", "auto"),
        ("max-threads", "\"64\"\r", "64"),
        ("idle-timeout", "' 5s '", "5s"),
        ("concurrency", "0", "auto"),
        ("concurrency", "-3", "auto"),
        ("concurrency", "50 %", "50%"),
        ("Max_Queued", "1_000", "1000"),
        ("sample_interval", "250us", "250us"),
        ("sample-interval", "250 µs", "250us"),
        ("overcommit-delay", "0.05S", "50ms"),
        ("overcommit-delay", "0", "0s"),
        ("idle-timeout", "2M", "120s"),
        ("overtaking", "No", "off"),
        ("signal", "SIGRTMAX-1", &(libc::SIGRTMAX() - 1).to_string()),
        ("signal-delivery", "Process", "process"),
    ] {
        assert_eq!(normalize(key, typed).as_deref(), Ok(meant), "{key} = {typed:?}");
    }
}

#[test]
fn a_refusal_names_the_key_the_value_and_what_is_allowed() {
    for (key, typed) in [
        ("concurrency", "2.5"),
        ("concurrency", ""),
        ("concurrency", "8 9"),
        ("concurrency", "16385"),
        ("max-threads", "0"),
        ("max-threads", "1,000"),
        ("idle-timeout", "30"),
        ("signal", "15"),
    ] {
        let allowed = Tunable::find(key).unwrap().allowed();
        let expected = format!("{key} cannot be {typed:?}: expected {allowed}");
        assert_eq!(normalize(key, typed).unwrap_err().to_string(), expected);
    }
}

#[test]
fn an_unknown_key_suggests_the_nearest() {
    for (key, nearest) in
        [("concurency", "concurrency"), ("maxthreads", "max-threads"), ("idle", "idle-timeout")]
    {
        assert_eq!(
            Tunable::find(key).unwrap_err(),
            SettingError::UnknownKey { key: key.into(), nearest }
        );
    }
}

#[test]
fn a_refused_edit_changes_nothing() {
    let mut settings = Settings::new(Mode::Regulated, Access::ReadWrite);
    settings.cap("concurrency", "4").unwrap();
    let before = format!("{settings:?}");
    for (key, value) in [
        (Key::MinThreads, Value::Count(513)),
        (Key::Concurrency, Value::Count(5)),
        (Key::Concurrency, Value::Auto),
        (Key::Signal, Value::Auto),
        (Key::OvercommitDelay, Value::Time(Duration::ZERO)),
    ] {
        settings.edit(&key.into(), value, Source::Live, 8).unwrap_err();
        assert_eq!(format!("{settings:?}"), before);
    }
    settings.edit(&Key::Concurrency.into(), Value::Count(5), Source::Application, 8).unwrap();
    settings.edit(&Key::Concurrency.into(), Value::Percent(30), Source::Live, 8).unwrap();
    assert_eq!([1, 8, 100].map(|cpus| settings.target(cpus)), [1, 2, 30]);
}

#[test]
fn a_file_reads_the_same_in_any_encoding() {
    let text = "[pools.img]\r\nConcurrency = 3\r\n[pools.other]\r\nconcurrency = 9\r\n";
    let wide: Vec<u8> =
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin_1 = [b"# caf\xe9 \x93\n", text.as_bytes()].concat();
    for bytes in [text.into(), latin_1, format!("\u{feff}{text}").into_bytes(), wide] {
        let read = parse_file("f", &bytes, &["img"]).unwrap();
        assert!(matches!(
            read[..],
            [Assignment { knob: Knob::Tunable(Key::Concurrency), value: Value::Count(3), .. }]
        ));
    }
}

#[test]
fn a_mistake_anywhere_in_a_file_is_reported() {
    for (text, expected) in [
        ("\nturn = 5ms", "line 2, \"turn = 5ms\""),
        ("[pools.other]\nturn = 5", "pool \"other\": turn cannot be \"5\""),
        ("[img]\nturn = '5ms'", "a pool's section is [pools.NAME]"),
        ("max_threads = 1\nmax-threads = 2", "max-threads is set twice"),
    ] {
        let message = parse_file("f", text.as_bytes(), &["img"]).unwrap_err().to_string();
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn numbers_take_any_form_that_toml_has() {
    for number in ["16", "+16", "1_6", "0x10", "0o20", "16.0", "1.6e1", "'16'"] {
        let read = parse_file("f", format!("max-threads = {number}").as_bytes(), &["img"]).unwrap();
        assert_eq!(read[0].value, Value::Count(16), "{number}");
    }
}

#[test]
fn defaults_are_in_range() {
    for row in TUNABLES {
        assert_eq!(row.parse(&row.default_value()), Ok(row.default));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn accepted_values_survive_printing(text in "[-+ ]?[0-9]{1,22}(\\.[0-9]{1,3})? ?(%|s|ms|us|ns|h|y)?|\\PC{0,12}") {
        fuzz_settings(text.as_bytes());
    }
}

#[test]
fn a_file_of_the_first_release_opens_whole() {
    let file = r#"
        concurrency = "50%"
        min-threads = 2
        max-threads = 64
        max-queued = 1000
        idle-timeout = "10s"
        suspended = false
        sentinels = "off"
        timing-interval = 8
        sample-interval = "1ms"
        turn = "5ms"
        overcommit-delay = "50ms"
        undercommit-delay = "100ms"
        signal = "rtmin+6"
        signal-delivery = "agent"

        [pools.img]
        sentinels = true
    "#;
    assert_eq!(parse_file("test", file.as_bytes(), &["img"]).unwrap().len(), 13);
}

#[test]
fn a_file_may_name_sentinels_although_no_tunable_does() {
    let file = b"Sentinels = 'off'\n[pools.img]\nsentinels = true\nturn = '5ms'";
    let assignments = parse_file("test", file, &["img"]).unwrap();
    assert_eq!(Vec::from_iter(assignments.iter().map(|it| it.knob.title())), ["turn"]);
    assert!(Tunable::find("sentinels").is_err());
}
