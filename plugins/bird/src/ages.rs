//! Since when BIRD has had a route.

use anyhow::Result;
use jiff::{
    SignedDuration, Timestamp, ZonedDateTime,
    civil::{Date, DateTime, Time},
};
use routewarden_core::{Event, Prefix};

use crate::{
    control::Control,
    lookup::{channel, list, list_region, regions},
    protocols::Neighbors,
};

/// By default, BIRD gives only the date of a route that is older than this.
const DATE_ONLY: SignedDuration = SignedDuration::from_hours(20);

/// The latest time that `shown` can stand for, in BIRD's ISO formats or as Unix seconds.
pub fn parse(shown: &str, now: &ZonedDateTime) -> Option<Timestamp> {
    let local =
        |time: DateTime| time.to_zoned_datetime(now.time_zone().clone()).ok().map(|time| time.timestamp());
    if let Ok(seconds) = shown.parse::<f64>() {
        return Timestamp::from_second(seconds as i64).ok().filter(|_| seconds > 1e9);
    }
    if shown.contains(' ') {
        return local(shown.parse().ok()?);
    }
    if !shown.contains(':') {
        let end_of_day = local(shown.parse::<Date>().ok()?.to_datetime(Time::MAX))?;
        return Some(end_of_day.min(now.timestamp() - DATE_ONLY));
    }
    let time: Time = shown.parse().ok()?;
    // BIRD's clock and ours are read a moment apart.
    let is_today = |today: &Timestamp| *today <= now.timestamp() + SignedDuration::from_hours(1);
    local(now.date().to_datetime(time))
        .filter(is_today)
        .or_else(|| local(now.date().yesterday().ok()?.to_datetime(time)))
}

/// A route's time begins anew when a filter's verdict on it changes, but not in BIRD 2's import table.
/// BIRD 3 has one time for both.
pub async fn of(control: &mut Control, prefixes: &[Prefix], registry: &Neighbors) -> Result<Vec<Event>> {
    let mut routes = Vec::new();
    for region in regions(prefixes) {
        let family = region[0].family();
        for options in [registry.in_watched(family), registry.refused(family)] {
            routes.extend(list_region(control, &region, &options).await?);
        }
    }
    let (mut events, now) = (Vec::new(), ZonedDateTime::now());
    for route in routes {
        let Some(session) = registry.named(&route.protocol) else { continue };
        let (prefix, table) =
            (route.prefix, format!("import table '{}'.{}", route.protocol, channel(route.prefix.family())));
        let as_sent = if control.walks_tables() { Vec::new() } else { list(control, prefix, &table).await? };
        let times = as_sent.iter().chain([&route]).filter_map(|listed| parse(&listed.time, &now));
        let since = times.min().and_then(|time| u32::try_from(time.as_second()).ok());
        events.extend(since.map(|since| Event::Since { prefix, session, since }));
    }
    Ok(events)
}

#[test]
fn a_time_is_read_in_each_of_birds_formats_and_in_no_other() {
    let now = "2026-03-10T08:00:00Z"
        .parse::<Timestamp>()
        .unwrap()
        .to_zoned_datetime(jiff::tz::TimeZone::fixed(jiff::tz::offset(1)));
    for (shown, age) in [
        ("08:59:30.250", Some(29)),
        ("23:00:00", Some(36_000)),
        ("2026-03-09", Some(72_000)),
        ("2026-03-07", Some(205_200)),
        ("2026-03-01 09:00:00", Some(777_600)),
        ("1773129000", Some(600)),
        ("2025", None),
        ("Mar07", None),
        ("07-03-2026 09:00:00", None),
    ] {
        assert_eq!(
            parse(shown, &now).map(|time| now.timestamp().duration_since(time).as_secs()),
            age,
            "{shown}"
        );
    }
}
