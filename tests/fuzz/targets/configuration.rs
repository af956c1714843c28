#![no_main]
//! Any configuration is taken, or refused with the place of its mistake.

const LEAST: &str = "name = 'a.example'\nlisten = '127.0.0.1:0'\nbehind-proxy = true\n";

// The file's text, and then a variable's name and value after each NUL.
libfuzzer_sys::fuzz_target!(|text: &str| {
    let mut parts = text.split('\0');
    let file = format!("{LEAST}{}", parts.next().unwrap_or_default());
    let variables = parts
        .filter_map(|part| part.split_once('='))
        .map(|(name, value)| (format!("AMORPHOS_{name}"), value.to_owned()));
    if let Err(error) = amorphos_cli::check_configuration(&file, variables.collect()) {
        assert!(
            error.contains("amorphos.toml") || error.contains("AMORPHOS_"),
            "{error}"
        );
    }
});
