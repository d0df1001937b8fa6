-- The tables that Django's `migrate` makes for django.contrib.auth, with a few rows.
create table django_content_type (
  id serial primary key,
  app_label varchar(100) not null,
  model varchar(100) not null,
  unique (app_label, model)
);
create table auth_permission (
  id serial primary key,
  name varchar(255) not null,
  content_type_id integer not null references django_content_type deferrable initially deferred,
  codename varchar(100) not null,
  unique (content_type_id, codename)
);
create table auth_group (id serial primary key, name varchar(150) not null unique);
create table auth_user (
  id serial primary key,
  password varchar(128) not null,
  last_login timestamptz,
  is_superuser boolean not null,
  username varchar(150) not null unique,
  first_name varchar(150) not null,
  last_name varchar(150) not null,
  email varchar(254) not null,
  is_staff boolean not null,
  is_active boolean not null,
  date_joined timestamptz not null
);
create table auth_group_permissions (
  id serial primary key,
  group_id integer not null references auth_group deferrable initially deferred,
  permission_id integer not null references auth_permission deferrable initially deferred,
  unique (group_id, permission_id)
);
create table auth_user_groups (
  id serial primary key,
  user_id integer not null references auth_user deferrable initially deferred,
  group_id integer not null references auth_group deferrable initially deferred,
  unique (user_id, group_id)
);
create table auth_user_user_permissions (
  id serial primary key,
  user_id integer not null references auth_user deferrable initially deferred,
  permission_id integer not null references auth_permission deferrable initially deferred,
  unique (user_id, permission_id)
);

insert into django_content_type (app_label, model) values ('blog', 'post'), ('forum', 'post');
insert into auth_permission (name, content_type_id, codename) values
  ('Can change post', 1, 'change_post'),
  ('Can delete post', 1, 'delete_post'),
  ('Can change post', 2, 'change_post');
insert into auth_user (username, is_superuser, is_staff, is_active, password, first_name, last_name, email, date_joined)
select *, '!', '', '', '', now() from (values
  ('editor', false, false, true),
  ('moderator', false, true, true),
  ('root', true, true, true),
  ('retired', true, true, false)
) as users;
insert into auth_group (name) values ('Editors'), ('Newcomers');
insert into auth_group_permissions (group_id, permission_id) values (1, 1);
insert into auth_user_groups (user_id, group_id) values (1, 1), (2, 2), (4, 1);
insert into auth_user_user_permissions (user_id, permission_id) values (2, 3);
