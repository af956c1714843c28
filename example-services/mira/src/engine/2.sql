-- How far each user had read by the end of each day, counted from 1970.
CREATE TABLE mira_read_marks (
    user_id BIGINT NOT NULL,
    day BIGINT NOT NULL,
    last_read BIGINT NOT NULL,
    PRIMARY KEY (user_id, day)
);
CREATE INDEX mira_read_marks_by_day ON mira_read_marks (day)
