//! The rates as an SVG bar chart.

use std::fmt::Write;

use crate::calls::Row;

pub(crate) fn draw(rows: &[Row]) -> String {
    let mut svg = String::from(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 720 530' font-family='sans-serif' font-size='13'>\n\
         <rect width='720' height='530' fill='#fff'/>\n",
    );
    let mut y = 4;
    for in_flight in [1, 256] {
        let panel: Vec<_> = rows
            .iter()
            .filter(|row| row.in_flight == in_flight && !row.name.starts_with("yielding"))
            .collect();
        let most = panel
            .iter()
            .map(|row| row.round.per_second)
            .fold(0.0, f64::max);
        y += 28;
        _ = writeln!(
            svg,
            "<text x='12' y='{y}' font-weight='bold'>Calls per second, {in_flight} in flight</text>"
        );
        for Row { name, round, .. } in panel {
            y += 23;
            let width = round.per_second / most * 470.0;
            let colour = if ["phoenix-channel", "https-jwt"].contains(name) {
                "#2f6fde"
            } else {
                "#aab2bd"
            };
            _ = writeln!(
                svg,
                "<text x='160' y='{y}' text-anchor='end'>{name}</text><rect x='168' y='{}' width='{width:.0}' height='16' fill='{colour}'/>\
                 <text x='{:.0}' y='{y}'>{:.1}k</text>",
                y - 13,
                width + 174.0,
                round.per_second / 1000.0
            );
        }
    }
    svg + "</svg>\n"
}
